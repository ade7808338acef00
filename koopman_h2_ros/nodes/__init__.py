"""The nodes and their message adapters: the only code that imports rclpy."""
