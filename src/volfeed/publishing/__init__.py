"""From Redis to users: HTTP, the WebSocket, MQTT, and the receivers of alerts."""
