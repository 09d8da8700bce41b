from lagjax._cli import main

main()
