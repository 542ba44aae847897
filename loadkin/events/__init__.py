"""Calendar events: whom they concern, how they change the load, and how a forecast allows for them."""
