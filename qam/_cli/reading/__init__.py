"""Tables from files as people save them. pandas, pyarrow and calamine do the reading itself."""
