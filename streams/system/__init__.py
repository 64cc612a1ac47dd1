"""What the operating system offers: files, sockets, secrets and the terminal."""
