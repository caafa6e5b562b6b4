"""From the arrays and files of users to float planes, and back."""
