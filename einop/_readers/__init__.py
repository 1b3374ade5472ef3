"""Arrays, videos and image folders from disk, through established libraries."""
