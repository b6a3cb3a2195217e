"""Readers and writers of other tools' formats. Each is imported only when it is needed."""
