"""Attribution of a risk to the institutions that cause it."""
