"""The tables [background], [[observations]] and [assimilation] of a job."""
