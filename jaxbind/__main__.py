from jaxbind.cli import main

main()
