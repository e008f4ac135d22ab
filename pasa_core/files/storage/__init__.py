"""Where the bytes come from: paths, folders, object stores, compression and encodings."""
