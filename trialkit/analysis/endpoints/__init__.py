"""What is compared between arms."""
