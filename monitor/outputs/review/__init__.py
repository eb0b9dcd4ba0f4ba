"""Looking back in the browser: at files, and at the recording of a live bed. The pages are in `web/static`."""
