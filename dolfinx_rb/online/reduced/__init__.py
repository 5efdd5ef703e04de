"""The parts that evaluators are made of: reduced systems, outputs, stability bounds, bases."""
