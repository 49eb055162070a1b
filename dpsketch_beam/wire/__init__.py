"""The protobuf messages, and checked ways in and out of them."""
