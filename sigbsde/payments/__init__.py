"""From paths to payments: amounts, discounts and barriers, for training and pricing alike."""
