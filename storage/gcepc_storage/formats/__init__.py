"""Reading other tools' formats."""
