import sys

from torchlat.cli import main

sys.exit(main())
