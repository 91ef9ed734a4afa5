"""Laws from what users pass: numbers, dicts and other libraries' distributions."""
