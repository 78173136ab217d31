"""What a fit returns: inference, reports, predictions and the bootstrap."""
