from jmix.cli import main

main()
