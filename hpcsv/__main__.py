from hpcsv.cli.main import main

raise SystemExit(main())
