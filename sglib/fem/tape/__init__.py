"""What puts a solve or a transport step on pyadjoint's tape, and keeps the tape's values right."""
