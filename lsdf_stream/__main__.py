from lsdf_stream.cli.main import main

main()
