"""What a cell says: a number, a mark of suppression, or an estimate with its error."""
