"""A ``PeopleModel`` on a contact log and its evidence."""
