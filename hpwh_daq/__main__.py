from hpwh_daq.cli.app import main

main()
