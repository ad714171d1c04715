from wfhub.cli.main import main

main(prog_name="wfhub")
