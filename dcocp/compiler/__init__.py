"""A graph of forms as matrices and factorisations, and what the forms prove. It knows no tape."""
