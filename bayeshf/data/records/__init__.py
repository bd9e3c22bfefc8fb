"""From dated policy records and a listing of claims to rows by period."""
