import sys

from qam._cli.main import main

sys.exit(main())
