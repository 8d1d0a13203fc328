"""The derivative of a mean, by finite differences whose width shrinks as the run goes on."""
