```yaml #! Remove the Markdown fence.
groups:
  shop:
    models: [acme/chat]
```
