"""What a step does to kernels, whichever cells hold them: move them, weigh them, and read them out."""
