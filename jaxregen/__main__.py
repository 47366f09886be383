import sys

from jaxregen._cli import main

sys.exit(main())
