"""What the commands share: options, settings, exit statuses and the progress bar."""
