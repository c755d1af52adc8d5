"""What a user asks for and gets back: settings, results and notices. It is light to import."""
