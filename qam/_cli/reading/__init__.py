"""Tables from files as people save them. pandas, pyarrow and openpyxl do the reading itself."""
