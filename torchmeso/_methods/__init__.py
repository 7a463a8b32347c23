"""What passes between the verbs and the engines, and the methods that only select an engine."""
