"""Our own network files, and folders of networks. Other files go to `cfenv.importers`."""
