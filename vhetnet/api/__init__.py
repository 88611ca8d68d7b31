"""What `import vhetnet` offers."""
