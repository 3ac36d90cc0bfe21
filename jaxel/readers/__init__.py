"""From the files and frames that users have to `BanditData`."""
