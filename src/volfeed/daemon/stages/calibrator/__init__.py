"""The stage that owns each book: from clean quotes to surfaces and alerts."""
