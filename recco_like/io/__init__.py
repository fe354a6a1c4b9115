"""Every file that users bring is read here, and every file that we write is written here."""
