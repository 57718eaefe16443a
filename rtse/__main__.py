from rtse.cli import main

main()
