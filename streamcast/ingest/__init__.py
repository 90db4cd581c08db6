"""From payloads and files to intervals on the grid."""
