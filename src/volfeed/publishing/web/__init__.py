"""The HTTP routes, the WebSocket and who may use them."""
