"""Who is who through the whole movie."""
