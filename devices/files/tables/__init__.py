"""The one reader of tables: finding the rows, parsing them, and making samples or beats of them."""
