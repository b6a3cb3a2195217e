"""What the first lines of a text table say. `sniffer.sniff` is the way in."""
