"""One discretisation for each kind of problem, with the class that users construct."""
