"""What a federation's hospitals allow one asker, in words for an ethics committee."""
