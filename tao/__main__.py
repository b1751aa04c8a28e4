"""`python -m tao`"""

from tao.cli.main import main

main()
