"""What is random: scores and their inputs, formulas, chains and SDEs."""
