"""Movies of every format, as lazy grey frames with their scale and time stamps."""
