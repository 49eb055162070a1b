"""One module for each kind of count: the cells it reads, how one id moves it, and its estimate."""
