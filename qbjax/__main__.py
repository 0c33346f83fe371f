from qbjax.cli import main

main()
