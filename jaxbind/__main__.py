from jaxbind.cli import program

program()
