from framefree_cli.main import main

main()
