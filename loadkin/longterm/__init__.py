"""The long-term model: months ahead for any series, and any horizon for a customer who has only bills."""
